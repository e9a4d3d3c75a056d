"""One module for each way of earning or paying. `catalogue` lists them."""
