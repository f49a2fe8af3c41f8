"""The search for the factors that replicate, where their number is not given.

`sample` prepares the data and its halves. `pool` rotates factor analyses of every half at every k,
by the criterion in `oblique`. `selection` keeps the factors that recur, and `courses` adds those
that only a shared course in time reveals. `search` joins these steps.
"""
