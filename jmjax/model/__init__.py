"""Markers, links, baselines, hazards and parameters. No pandas, no optimisers."""
