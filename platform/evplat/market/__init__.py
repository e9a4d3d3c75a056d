"""Bids, clearing, the market day and the ledger."""
