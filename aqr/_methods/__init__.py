"""A folder for each method, with its public function, its own kernels and its result."""
