"""Series and frames that carry their own times: pandas in, pandas out."""
