"""The residuals r: their precision P_ig over a subject's visits, and the sums that it weights."""
