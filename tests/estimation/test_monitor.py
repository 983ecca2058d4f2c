import itertools

import naive
import pytest
import torch
from flying import circle, mission

from torch_prstl.estimation.monitor import judge, succeeds

TRACES = torch.tensor(list(itertools.product([0.0, 1.0], repeat=8))).view(-1, 2, 4)


def watch(stop):
    return mission("F[0,1] tom & G[0,2] (tom -> F[0,1] zone) & G[3,3] !tom", regions={"zone": circle(5, 5)}, stop=stop)


def holds(formula, trace, cut=4):
    tom, zone = (row[:cut] + [0] * (4 - cut) for row in trace)
    return naive.value(formula, {"tom": tom, "zone": zone}, 0) == 1


@pytest.mark.parametrize(("stop", "cuts"), [("decided", [4]), ("camera_off", [1, 2, 3, 4])])
def test_a_trace_succeeds_if_it_holds_at_a_step_where_it_may_stop(stop, cuts):
    flown = watch(stop)
    expected = [any(holds(flown.formula, trace, cut) for cut in cuts) for trace in TRACES.tolist()]
    assert succeeds(flown, TRACES).tolist() == expected


@pytest.mark.parametrize("stop", ["decided", "camera_off"])
@pytest.mark.parametrize("time", [1, 2, 3])
def test_a_verdict_is_what_every_continuation_agrees_on(stop, time):
    flown, pasts = watch(stop), TRACES * (torch.arange(4) <= time)
    outcomes = torch.tensor([holds(flown.formula, trace) for trace in TRACES.tolist()])
    continues = (pasts[:, None] == pasts).all(-1).all(-1)
    if stop == "decided":
        satisfied = (outcomes | ~continues).all(1).tolist()
    else:
        satisfied = [holds(flown.formula, past) for past in pasts.tolist()]
    verdict = judge(flown, pasts, time)
    assert verdict.satisfied.tolist() == satisfied
    assert torch.equal(verdict.violated, ~(outcomes & continues).any(1))
