"""The tutorial and the policy example, as their readers run them."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import torch
from running import column

from torch_prstl.cli.command import main
from torch_prstl.inputs.yaml_file import read_yaml

PROJECT = Path(__file__).parents[1]
pytestmark = pytest.mark.usefixtures("unchecked_shapes", "without_pictures")


@pytest.mark.slow
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (PROJECT / "docs/tutorial.md").read_text("utf-8"), re.DOTALL):
        if kind == "yaml":
            Path(block.split()[1]).write_text(block)
        elif kind == "sh":
            # The study takes minutes, so here it gets a cheap planner and one episode.
            cheap = ["planner=random", "episodes=1", "particles=8"] * ("question.yaml" in block)
            assert main([*shlex.split(block)[3:], *cheap]) == 0
        elif kind == "python":
            exec(block, names)
    assert names["flights"].success_rate >= 0.75
    assert Path("flight.png").read_bytes().startswith(b"\x89PNG")
    rates = names["table"].pivot(index="mission.camera.range", columns="planner", values="success_rate")
    assert (rates["tour"] > rates["greedy"]).all()
    assert read_yaml("question.yaml") == read_yaml(PROJECT / "conf/sweep/requirement.yaml")
    assert names["study"].loc[27, ["mission.agent.speed", "mission.parameters.deadline"]].tolist() == [4, 30]


def test_the_worked_example_of_own_models():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (PROJECT / "docs/models.md").read_text("utf-8"), re.DOTALL)[1], names)
    flights = names["flights"]
    assert flights.poses[flights.steps.argmax(), -1, 1] > 3  # a long flight has crossed to the other room


def test_a_policy_is_trained_and_enters_the_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(str(PROJECT))
    example = runpy.run_path(str(PROJECT / "examples/train_policy.py"))
    model = example["train"](steps=1, envs=4)
    torch.manual_seed(0)
    assert not torch.equal(model[0].weight, example["network"](model[0].in_features, 3)[0].weight)
    torch.save(model.state_dict(), "policy.pt")
    sweep = Path(shutil.copy(PROJECT / "examples/policy_table.yaml", "."))
    sweep.write_text(sweep.read_text().replace("tour, greedy", "random"))
    assert main([f"+sweep={sweep}", "allow_code=true", "episodes=2", "particles=16", "hydra.run.dir=run"]) == 0
    assert column("run/sweep.csv", "planner", str) == ["random", "examples.train_policy.Policy(path=policy.pt)"]
