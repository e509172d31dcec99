import asyncio
import ctypes
import json
import os
import re
import sys
import threading

import pytest

from proxy.engines.llama_cpp.setup.releases import TESTED_TAG
from proxy.machine.caches import make_private_folder
from proxy.machine.system import ProcessTree, system
from tests.support.configs import ONE_MODEL, errors
from tests.support.releases import Releases, zipped
from tests.support.yard import FAKE_ENGINE, alive, swapyard, windows_only

pytestmark = windows_only
SHOW = "import json, sys; print(json.dumps(sys.argv[1:]))"


def output_of(*argv):
    tree, output = ProcessTree(argv, os.environ), b""
    while (data := tree.read(0.1)) != b"":
        output += data or b""
    tree.leader.wait()
    tree.close()
    return output.decode()


@pytest.mark.parametrize("ending", [".cmd", ""])
async def test_a_batch_file_in_a_folder_with_spaces_starts_an_engine(yard, ending):
    folder = yard.folder / "Program Files (x86)"
    folder.mkdir()
    (folder / "engine.cmd").write_text(f'@"{sys.executable}" "{FAKE_ENGINE}" %*\n')
    command = f'''
        # A comment's quote
        "{folder}\\engine{ending}" --port ${{PORT}} \\
        --name "a & b\\c"
    '''
    await yard.start("b", models={"a": {"cmd": command}})
    answer = await yard.echo("a")
    assert answer["engine"] == "a & b\\c"
    await yard.echo("b")
    assert not alive(answer["pid"])


def test_words_reach_a_program_as_they_are(tmp_path):
    words = ["a b", "", "C:\\my dir\\", '{"k": "v"}', "x&echo>hacked", "^|(!x!)", "é模"]
    assert json.loads(output_of(sys.executable, "-c", SHOW, *words)) == words
    (tmp_path / "show.cmd").write_text(f'@"{sys.executable}" -c "{SHOW}" %*\n')
    assert json.loads(output_of(str(tmp_path / "show.cmd"), *words)) == words


def test_an_engine_gets_no_window():
    asks = "import ctypes; print(ctypes.windll.kernel32.GetConsoleWindow())"
    assert output_of(sys.executable, "-c", asks).strip() == "0"


def test_a_missing_dll_is_named():
    assert ProcessTree.describe_exit(0xC0000135) == "exited with code 0xC0000135 (a DLL is missing)"


def test_a_file_that_is_open_for_a_moment_is_still_replaced(tmp_path):
    for name in "old", "new":
        (tmp_path / name).write_text(name)
    reader = (tmp_path / "old").open()
    threading.Timer(0.1, reader.close).start()
    system.replace(tmp_path / "new", tmp_path / "old")
    assert (tmp_path / "old").read_text() == "new"


def test_a_private_folder_is_closed_to_other_users(tmp_path):
    def access_to(path):
        advapi, text = ctypes.WinDLL("advapi32"), ctypes.c_wchar_p()
        found, size = ctypes.create_string_buffer(4096), ctypes.c_uint32()
        assert advapi.GetFileSecurityW(str(path), 4, found, 4096, ctypes.byref(size))
        as_text = advapi.ConvertSecurityDescriptorToStringSecurityDescriptorW
        assert as_text(found, 1, 4, ctypes.byref(text), None)
        return text.value

    make_private_folder(tmp_path / "private")
    (tmp_path / "private" / "file").write_text("ours")
    assert not re.search(r";(WD|BU|AU)\)", access_to(tmp_path / "private"))
    assert system._this_user().startswith("S-1-5-21-")


def test_ray_is_refused_with_advice():
    assert "not supported on Windows" in errors(ONE_MODEL + "cluster: {ray: {address: auto}}")[0]


async def test_a_program_is_found_by_the_path_that_its_model_sets_in_any_case(yard):
    (yard.folder / "engine.cmd").write_text(f'@"{sys.executable}" "{FAKE_ENGINE}" %*\n')
    model = {"cmd": "engine --name a --port ${PORT}", "env": [f"Path={yard.folder}"]}
    await yard.start(models={"a": model})
    assert (await yard.echo("a"))["engine"] == "a"


def test_a_batch_file_with_a_name_like_llama_cpps_is_asked_nothing(yard):
    program, trace = yard.folder / "Llama-Server-Restart.cmd", yard.folder / "ran"
    program.write_text(f'@echo x > "{trace}"\n')
    yard.write(models={"a": {"cmd": f'"{program}" --port ${{PORT}}'}})
    assert (swapyard("plan", yard.config_file).returncode, trace.exists()) == (0, False)


async def test_setup_installs_a_build_with_its_libraries_and_undoes_that(yard, monkeypatch):
    releases = await Releases().start(yard.stack, monkeypatch)
    listing = "@echo Available devices:\r\n"
    gpu = '@type "%~dp0cudart64_12.dll"\r\n'  # So it lists the GPU only beside its library.
    releases.offer("win-cpu-x64.zip", zipped({"llama-server.cmd": listing}))
    releases.offer("win-vulkan-x64.zip", zipped({"llama-server.exe": "damaged"}))
    releases.offer("win-cuda-12.4-x64.zip", zipped({"llama-server.cmd": listing + gpu}))
    libraries = zipped({"cudart64_12.dll": "  CUDA0: RTX 4090 (24564 MiB, 24000 MiB free)"})
    releases.tags[TESTED_TAG]["cudart-llama-bin-win-cuda-12.4-x64.zip"] = libraries
    for arguments, expected in [
        (["--yes"], "(cpu) is in use"),
        (["--yes", "--backend", "cuda"], "It sees RTX 4090"),
        (["--undo"], f"Went back to llama.cpp {TESTED_TAG} (cpu)"),
    ]:
        result = await asyncio.to_thread(swapyard, "setup", *arguments, input="")
        assert expected in result.stdout, result.stderr
