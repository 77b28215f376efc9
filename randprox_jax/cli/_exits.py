"""How the command can end."""

import enum


class Exit(enum.IntEnum):
    """The exit codes. 1 is left to Python, for a fault of the program itself."""

    success = 0
    bad_input = 2
    not_converged = 3
    infeasible = 4
    unbounded = 5
    violated = 6
    undecided = 7
    wrong_answer = 8
    # As a shell reports SIGINT and SIGPIPE.
    interrupted = 130
    closed_pipe = 141


EXIT_CODES = """\
exit codes:
  0 success      2 bad input        3 not converged     4 infeasible
  5 unbounded    6 rate violated    7 rate undecided    8 self-test failed"""
