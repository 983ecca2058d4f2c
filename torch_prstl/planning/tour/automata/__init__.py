"""The parts of the formula as finite automata: `build` makes each on the host, and `stack` joins them as tensors."""
