"""Find a greedy rule's exact picks in few reads, and place sensors. All the tuning lives here.

Start at `rule.py` and `search.py` for the greedy rules, and at `placement.py` for sensors.
"""
