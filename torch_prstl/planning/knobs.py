import torch

D = dict(
    reach=0.7,
    arc=1.0,
    near=1.5,
    rate=0.5,
    soft=0.5,
    dwell=0.5,
    ramp=2.0,
    slope=0.25,
    counts=0.6,
    nominal=0.03,
    stick=0.0,
    hop=1.0,
    dens=0.0,
    softmax=0.25,
    a=0.0,
    b=0.0,
    c=0.0,
)
K = {k: torch.tensor(v) for k, v in D.items()}
S = dict(chain=True, probes=32, look=12)
