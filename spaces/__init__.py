"""A database per tenant, over HTTP."""
