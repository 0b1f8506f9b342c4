"""The package's limits. Each lies well above real use, and is checked before allocating."""

MAX_FORMULA_LENGTH = 5_000_000  # characters
MAX_EXPRESSION_LENGTH = 20_000  # characters in one call, such as I(...) or bs(...)
MAX_NESTING = 50  # brackets within brackets
MAX_PRODUCTS = 250_000  # terms formed while multiplying out : * / and ^
MAX_INTERACTION_ORDER = 20  # variables in one product
MAX_LEVELS = 1_000  # of one factor
MAX_SPLINE_DF = 100  # columns of one spline
MAX_SMOOTH_VARIABLES = 3  # in one s(), te() or ti()
MAX_TERM_COLUMNS = 2_000  # columns of one term of any kind
MAX_CELLS = 2**28  # numbers in one design, or in all computed terms together (2 GiB)
