# These use the tools that scripts/check installs, so that their versions are pinned in one place.
repos:
  - repo: local
    hooks:
      - id: ruff-format
        name: Format Python
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: ruff-check
        name: Lint Python
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: lint-js
        name: Lint the dashboard's JavaScript
        entry: scripts/lint-js --write
        language: system
        files: ^proxy/server/ui/.*\.js$
        pass_filenames: false
