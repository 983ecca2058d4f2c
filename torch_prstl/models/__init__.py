"""The agent, camera, targets and regions as batched tensor functions."""
