"""Optuna finds the cheapest camera that meets a success rate. Each batch of trials is flown as one sweep.

pip install "optuna>=5"
python examples/cheapest_camera.py
"""

import optuna

import torch_prstl as prstl

RATE = 0.8
RANGES = {"mission.camera.range": (8.0, 40.0), "mission.camera.fov_deg": (30.0, 150.0)}
MISSION = {
    "formula": "F[0,12] hiker",
    "area": {"x": [0, 100], "y": [0, 100]},
    "agent": {"start": {"x": 20, "y": 20, "heading_deg": 45}, "speed": 6, "turns_deg": [0, 45, -45]},
    "camera": {"range": 20, "fov_deg": 60, "alpha": 0.9, "falloff": 800},
    "targets": {"hiker": {"prior": {"kind": "gaussian", "mean": [50, 50], "std": 10}}},
}


def price(reach: float, fov_deg: float) -> float:
    return 2 * reach**2 + 8 * fov_deg


def shortfall(row: dict) -> float:
    """0 for a camera that is shown to meet the rate. Otherwise it is positive, and larger the worse the camera did."""
    return 0.0 if row["verdict"] == "meets" else 1.01 - row["success_rate"]


def search(batches: int = 5, batch_size: int = 8) -> optuna.trial.FrozenTrial:
    # With `constant_liar`, the trials of one batch spread out though none has a result yet.
    sampler = optuna.samplers.TPESampler(seed=0, n_startup_trials=batch_size, constant_liar=True)
    study = optuna.create_study(direction="minimize", sampler=sampler)
    for _ in range(batches):
        trials = [study.ask() for _ in range(batch_size)]
        cells = [{key: trial.suggest_float(key, *ends) for key, ends in RANGES.items()} for trial in trials]
        settings = {"mission": MISSION, "episodes": 128, "compile": False}
        rows = prstl.run_sweep({"settings": settings, "cells": cells, "require": RATE})
        for trial, cell, row in zip(trials, cells, rows, strict=True):
            trial.set_constraint("shortfall", shortfall(row))
            study.tell(trial, price(*cell.values()))
    return study.best_trial


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    best = search()
    reach, fov_deg = best.params.values()
    print(f"The cheapest camera that meets {RATE}: {reach:.1f} m and {fov_deg:.0f}°, at a price of {best.value:.0f}")
