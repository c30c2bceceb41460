"""Reads profiles. Each step has a file:

table.py     finds the table in a file
layouts.py   finds its time: one small rule for each layout
stamps.py    reads one cell of that, with days.py and zones.py
times.py     reads the whole column
gaps.py      picks the rows that a run needs
values.py    reads their values
reader.py    lays all profiles on the scenario's time axis
"""
