"""The steps that draw: the parts of the Gibbs sweep, and the final chains."""
