"""Effects, markers and paths drawn from a model. No pandas."""
