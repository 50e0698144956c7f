"""Every ridge fit of the package, and what leaving rows out does to it.

Users' own columns may have any units and condition, so `normal` measures both, and hands over to
`orthogonal` where it would lose digits. Features that the package made itself are well scaled, and
go straight to `fits`.
"""
