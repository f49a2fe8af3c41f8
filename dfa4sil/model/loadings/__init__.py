"""The loadings L: how a prior applies to views and factors, and what their pattern implies."""
