"""What is compiled when, with a stand-in for torch.compile. The real one runs in test_hot_path."""

import itertools
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import ANY, Mock, call

import pytest
import torch
from torch._inductor.runtime.cache_dir_utils import cache_dir, default_cache_dir
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_prstl.runtime import compiler
from torch_prstl.runtime.compiler import Compiler, padded_size
from torch_prstl.runtime.graph_cache import graph_path, in_cache_folder, load_graph, save_graph

ROWS = torch.ones(3, 2)


def eager(static, rows, shared):
    return "eager"


@pytest.fixture
def graphs(monkeypatch):
    """Each compilation takes a second on the clock, and gives the next of the outcomes put in this list."""
    outcomes = []

    def act(outcome):
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def compile_one(function, static, rows, shared, path):
        result = act(outcomes.pop(0))[0]
        return lambda *arguments: (act(result), path)

    monkeypatch.setattr(compiler, "_graphs", {})
    monkeypatch.setattr(compiler, "_compile", compile_one)
    monkeypatch.setattr(compiler, "load_graph", lambda *arguments: None)
    monkeypatch.setattr(compiler, "graph_path", lambda function, static, rows, shared: static)
    monkeypatch.setattr(compiler, "time", SimpleNamespace(perf_counter=itertools.count(5).__next__))
    return outcomes


def test_rows_are_padded_to_a_few_sizes_by_repeating_the_last():
    assert sorted({padded_size(rows) for rows in range(33)}) == [2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32]
    assert Compiler(True).pad(torch.arange(17)).tolist() == [*range(17), 16, 16, 16]
    assert Compiler(False).pad(torch.arange(17)).tolist() == [*range(17)]


def test_packing_gives_standard_strides_even_to_dimensions_of_size_0_or_1():
    odd = (ROWS.T, torch.ones(6).as_strided((3, 1, 2), (2, 5, 1)), torch.ones(6).as_strided((3, 0), (4, 7)))
    assert [tensor.stride() for tensor in Compiler(True).pack(odd)] == [(3, 1), (2, 2, 1), (1, 1)]
    assert Compiler(False).pack(odd) is odd


@pytest.mark.parametrize(("path", "second"), [("kept", "first"), (None, "second")])
def test_a_graph_is_compiled_once_and_shared_unless_it_cannot_be_kept(graphs, path, second):
    graphs += [["first"], ["second"]]
    one = Compiler(True)
    assert not one.ran
    assert [one.call(eager, path, ROWS, ()) for _ in range(2)] == [("first", path)] * 2
    assert (one.ran, one.seconds) == (True, 1)
    assert Compiler(True).call(eager, path, ROWS, ()) == (second, path)


def test_a_graph_on_disk_is_not_compiled_again(graphs, monkeypatch):
    monkeypatch.setattr(compiler, "load_graph", lambda *arguments: lambda *inputs: "loaded")
    assert Compiler(True).call(eager, "kept", ROWS, ()) == "loaded"


@pytest.mark.parametrize(("again", "result"), [(["fresh"], ("fresh", None)), (OSError("no compiler"), "eager")])
def test_a_kept_graph_that_no_longer_fits_is_replaced(graphs, again, result):
    graphs += [[RuntimeError("GuardManager check failed")], again]
    assert Compiler(True).call(eager, "kept", ROWS, ()) == result


@pytest.mark.parametrize("outcome", [[RuntimeError("CUDA out of memory")], RuntimeError("CUDA out of memory")])
def test_want_of_memory_is_raised_so_that_the_batch_is_halved(graphs, outcome):
    graphs.append(outcome)
    with pytest.raises(RuntimeError, match="out of memory"):
        Compiler(True).call(eager, "kept", ROWS, ())


def test_a_graph_that_fails_at_its_first_launch_falls_back(graphs, caplog):
    graphs.append([RuntimeError("no kernel image")])
    one = Compiler(True)
    assert (one.call(eager, "kept", ROWS, ()), one.ran) == ("eager", False)
    assert "no kernel image" in caplog.text


def test_a_failed_compilation_is_reported_once_by_its_first_line(graphs, caplog):
    graphs.append(OSError("no compiler\nwas found"))
    one = Compiler(True)
    assert [one.call(eager, "kept", ROWS, ()) for _ in range(2)] == ["eager"] * 2
    assert caplog.messages == ["torch.compile is not usable here, so this runs uncompiled (no compiler)"]


def test_a_graph_is_kept_under_all_that_it_depends_on_but_the_number_of_rows():
    inputs = [
        (0, (ROWS, 1), ROWS),
        (0, (torch.ones(9, 2), 1), ROWS),
        (1, (ROWS, 1), ROWS),
        (0, (torch.ones(3, 4), 1), ROWS),
        (0, (ROWS.double(), 1), ROWS),
        (0, (ROWS, 2), ROWS),
        (0, ((ROWS,), 1), ROWS),
        (0, (ROWS, 1), torch.ones(9, 2)),
    ]
    paths = [graph_path(eager, *each) for each in inputs]
    assert [paths.index(path) for path in paths] == [0, 0, 2, 3, 4, 5, 6, 7]
    assert graph_path(eager, 0, (ROWS, object()), ROWS) is graph_path(eager, 0, ROWS, object()) is None


def test_a_graph_is_saved_in_a_new_folder_and_a_missing_one_loads_as_none(tmp_path, monkeypatch, unchecked_shapes):
    monkeypatch.setattr(torch.compiler, "load_compiled_function", lambda file, f_globals: file.read(), raising=False)
    paths = [tmp_path / "new" / "folder" / name for name in "ab"]
    assert load_graph(paths[0], eager, {}) is None
    for path in paths:
        save_graph(path, SimpleNamespace(save_compiled_function=lambda name: Path(name).write_text("graph")))
    assert [load_graph(path, eager, {}) for path in paths] == [b"graph"] * 2


@pytest.mark.parametrize("path", [None, Path("kept")])
def test_a_function_is_compiled_whole_with_only_its_rows_free_and_saved_if_it_has_a_path(path, monkeypatch):
    build, save, mark = Mock(), Mock(), Mock()
    monkeypatch.setattr(torch, "compile", build)
    monkeypatch.setattr(torch._dynamo, "mark_dynamic", mark)
    monkeypatch.setattr(torch.compiler, "load_compiled_function", None, raising=False)
    monkeypatch.setattr(compiler, "save_graph", save)
    graph = compiler._compile(eager, None, (ROWS,), ROWS, path)
    build.assert_called_once_with(eager, fullgraph=True, dynamic=False, options=compiler.OPTIONS)
    mark.assert_called_once_with(ANY, 0, hint_override=64)
    assert graph is (build().aot_compile() if path else build())
    assert (build().call_count, save.call_args) == ((0, call(path, graph)) if path else (1, None))


def test_each_model_of_gpu_has_its_own_graphs(monkeypatch, unchecked_shapes):
    with FakeTensorMode():
        rows = torch.empty(3, 2, device="cuda:0")
    paths = []
    for name, capability in ("A", (8, 0)), ("A", (8, 0)), ("B", (8, 0)), ("A", (9, 0)):
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device, name=name: name)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device, level=capability: level)
        paths.append(graph_path(eager, 0, rows, ()))
    assert [paths.index(path) for path in paths] == [0, 0, 2, 3]


def test_graphs_are_kept_in_a_private_folder_of_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", default_cache_dir())
    folder = tmp_path / "torch_prstl"
    assert folder in graph_path(eager, 0, ROWS, ()).parents and folder.stat().st_mode & 0o777 == 0o700
    with in_cache_folder():
        assert cache_dir() == str(folder)
    assert cache_dir() == default_cache_dir()


@pytest.mark.parametrize("fault", ["above", "above/cache", "above/cache/torch_prstl", "owner"])
def test_a_folder_that_others_can_write_is_refused(fault, tmp_path, monkeypatch, caplog):
    (tmp_path / "above/cache/torch_prstl").mkdir(parents=True)
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path / "above/cache"))
    if fault == "owner":
        monkeypatch.setattr("os.geteuid", lambda: tmp_path.stat().st_uid + 1)
    else:
        (tmp_path / fault).chmod(0o777)
    assert tmp_path not in graph_path(eager, 0, ROWS, ()).parents
    assert "others can write" in caplog.text
