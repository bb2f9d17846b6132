"""One run over a source: its metrics, its plan, what is pending, moves, faults and the outcome."""
