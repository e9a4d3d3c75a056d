"""Distribution feeders and their power flow."""
