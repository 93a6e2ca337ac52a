run_problem=None
