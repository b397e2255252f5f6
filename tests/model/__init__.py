"""The manual's rules as plain Python, and the real SQL driven beside them on a clock that the test moves.

`manual/` is the model: it knows no SQL. `world.py` has the steps, each of which acts on the database and tells the
model. A new feature adds its rule to the first, its step to the second, and draws that step in `machine.py`.
"""
