"""A model as a sum of parts: effects, markers and events. No pandas, no optimisers."""
