"""Reinforcement learning over the same loop and ledger. The environment needs Gymnasium."""
