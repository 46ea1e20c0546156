site_name: jmjax
site_description: Joint models of longitudinal markers and event histories, in JAX
theme:
  name: material
  font: false  # so that the pages fetch nothing from another site
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
hooks: [.ci/formulas.py]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/signatures.py]
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            docstring_section_style: list
            line_length: 90
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
nav:
  - A first analysis: index.md
  - Worked analyses:
      - A trial with dropout: trial.md
      - A cohort seen at visits: cohort.md
      - A sample size by simulation: sample-size.md
  - Data and models:
      - Data layout: data.md
      - What works with what: combinations.md
      - Markers and formulas: markers.md
      - Tumour growth and drug kinetics: mechanisms.md
      - One event and competing causes: events.md
      - Multi-state models: multistate.md
      - States seen only at visits: unwatched.md
      - Frailty and recurrent events: frailty.md
      - Centres: centres.md
      - Cumulative incidence: incidence.md
      - Latent classes: classes.md
      - JMFit: jmfit.md
      - Coming from other packages: translations.md
  - Using a model:
      - Fitting: fitting.md
      - Bayesian fits: bayesian.md
      - Checking a fit: checks.md
      - Reporting a fit: reporting.md
      - Prediction: prediction.md
      - The accuracy of forecasts: accuracy.md
      - Simulation studies: studies.md
      - Comparing methods and designs: comparing.md
      - Saved results: saving.md
  - Going further:
      - Your own likelihood: custom.md
      - The pure functions: pure.md
      - Networks, gradients and larger models: composing.md
  - Reference:
      - The public names: api.md
      - Data: reference/data.md
      - Models and penalties: reference/models.md
      - Markers: reference/markers.md
      - Hazards, baselines and links: reference/events.md
      - Fits: reference/fitting.md
      - Posteriors and priors: reference/sampling.md
      - The JMFit macro: reference/jmfit.md
      - Checks: reference/checks.md
      - Reports: reference/reporting.md
      - Forecasts and scores: reference/prediction.md
      - Plots: reference/plots.md
      - Simulation: reference/simulation.md
      - Parts of your own: reference/parts.md
      - Pure functions: reference/pure.md
  - About:
      - Methods and sources: methods.md
      - Limits: limits.md
      - Performance and validation: performance.md
      - The papers' studies: papers.md
      - Changelog: changelog.md
      - Contributing: contributing.md
      - Architecture: architecture.md
