import os
import signal
import subprocess
import sys
import threading

import pytest

from jaxspline.compiling import store

HOLDER = """
import pathlib, sys
from jaxspline.compiling import store
with store.leased(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="processes cannot be stopped here")
def test_a_lease_holds_others_back_only_while_its_process_runs(tmp_path):
    entry, acquired = tmp_path / "entry", threading.Event()

    def wait():
        with store.leased(entry):
            acquired.set()

    command = [sys.executable, "-c", HOLDER, str(entry)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline().strip() == b"held"
            threading.Thread(target=wait, daemon=True).start()
            assert not acquired.wait(store._SILENCE + 0.5)
            holder.send_signal(signal.SIGSTOP)
            assert acquired.wait(60)
        finally:
            holder.kill()


def test_the_least_recently_used_entries_go_first(tmp_path):
    (tmp_path / "inner").mkdir()
    entries = [tmp_path / name for name in ("a", "inner/b", "c", "d")]
    for age, entry in enumerate(entries):
        store.write(entry, bytes(100))
        os.utime(entry, (age, age))
    assert store.read(entries[0]) == bytes(100)
    store.trim(tmp_path, 250)
    assert [entry.exists() for entry in entries] == [True, False, False, True]


def test_a_folder_that_is_gone_is_no_error(tmp_path):
    entry = tmp_path / "gone" / "entry"
    with store.leased(entry):
        store.write(entry, b"code")
    assert store.read(entry) is None
