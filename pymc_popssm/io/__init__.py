"""Field data files, read in three stages.

1. Bytes to cells: `sources`, `header` or `mark`, and `cells`.
2. Each column to a role: `roles`, and each reader's ``_roles`` or ``_readings``.
   Only this stage chooses. It lists the readings that fit, and several are an error.
3. Roles to a result: the rest of each reader, `encounters` and `histories`.
"""
