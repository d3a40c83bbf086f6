"""How the adaptive agents learn. `choosing` surveys a log and picks the learner, so read it first.

| Learner                   | Learns in       | Acts by      |
|---------------------------|-----------------|--------------|
| Exact, for finite actions | `exact`         | `values`     |
| Exact, for amounts        | `exact_amounts` | `amounts`    |
| Anchored                  | `anchored`      | `tilted`     |
| For games                 | `games`         | `strategies` |

`mixtures` picks the episodes that the anchored learner learns from. `gain` tests what the exact learner has found.
"""
