"""Bursts: frames that one camera took of one view within seconds, and which of them is best."""
