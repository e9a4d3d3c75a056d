"""The physics of a slot: what each plugged-in vehicle can take, and what it gets."""
