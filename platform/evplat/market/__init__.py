"""Bids, clearing, settlement and the ledger."""
