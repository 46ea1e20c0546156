site_name: jmjax
theme: readthedocs
markdown_extensions: [tables, fenced_code]
nav:
  - A first analysis: index.md
  - Data layout: data.md
  - Models:
      - Markers and formulas: markers.md
      - One event and competing causes: events.md
      - Multi-state models: multistate.md
      - States seen only at visits: unwatched.md
      - Frailty and recurrent events: frailty.md
      - Cumulative incidence: incidence.md
      - Latent classes: classes.md
      - JMFit: jmfit.md
      - Your own likelihood: custom.md
  - Fitting: fitting.md
  - Bayesian fits: bayesian.md
  - Checking a fit: checks.md
  - Reporting a fit: reporting.md
  - Prediction: prediction.md
  - The accuracy of forecasts: accuracy.md
  - Studies and accelerators: studies.md
  - The pure functions: pure.md
  - Saved results: saving.md
  - Coming from other packages: translations.md
  - Reference:
      - API: api.md
      - Limits: limits.md
      - Performance and validation: performance.md
      - The papers' studies: papers.md
      - Architecture: architecture.md
