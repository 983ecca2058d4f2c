"""Formulas, their parser and their semantics; usable alone."""
