"""Where sessions come from: distributions, logs and commuters."""
