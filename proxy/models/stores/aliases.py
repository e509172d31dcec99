"""The aliases that users set for found models."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from proxy.backends.commands.words import Verbatim
from proxy.config.found_settings import Rule


def with_typed_aliases(
    names_by_key: Mapping[str, list[str]],
    rules_by_id: Mapping[str, Sequence[Rule]],
    all_rules: Sequence[Rule],
    reserved: Collection[str],
) -> dict[str, list[str]]:
    """Add the rules' aliases to the models' names, each list of which begins with an id.

    An alias takes the place of one that swapyard gave, but never of an id or of a `reserved` name.
    Of the models that one pattern matches, the first with the shortest name gets it: in a
    repository, that is the usual quantisation.
    """
    ids_by_rule = defaultdict(list)
    for model_id, *_ in sorted(names_by_key.values(), key=lambda names: min(map(len, names))):
        for rule in rules_by_id[model_id]:
            ids_by_rule[id(rule)].append(model_id)
    owners = {alias: names[0] for names in names_by_key.values() for alias in names[1:]}
    for rule in all_rules:
        for model_id in ids_by_rule[id(rule)][:1]:
            owners |= dict.fromkeys(rule.settings.aliases, model_id)

    aliases_by_id = defaultdict(list)
    for alias, model_id in owners.items():
        if alias not in reserved and alias not in rules_by_id:
            aliases_by_id[model_id].append(Verbatim(alias))
    return {key: [names[0], *aliases_by_id[names[0]]] for key, names in names_by_key.items()}
