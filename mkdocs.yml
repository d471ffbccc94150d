site_name: mosaik-ev
site_description: Plan EV charging, simulate it in mosaik and check it by AC power flow
theme:
  name: material
  font: false  # the site loads nothing from the network
  features: [navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Use the dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Use the light colours}
extra:
  polyfills: [theme/iframe-worker.js]
extra_css: [theme/manual.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
plugins: [search, offline]
hooks:
  - docs/theme/typeset.py
nav:
  - Start:
      - index.md
      - install.md
      - tutorial.md
  - Jobs:
      - jobs/planner.md
      - jobs/depot.md
      - jobs/microgrid.md
      - jobs/co-simulation.md
      - jobs/learning.md
  - Guides:
      - your-data.md
      - networks.md
      - generated-inputs.md
      - strategies.md
      - controllers.md
      - heat-pumps.md
      - stations.md
      - islands.md
      - assets.md
  - Studies:
      - studies/index.md
      - studies/compare.md
      - studies/sweep.md
      - studies/monte-carlo.md
      - studies/pareto.md
      - studies/hosting.md
      - studies/reinforce.md
      - studies/plan.md
      - studies/tariff-design.md
      - studies/running.md
  - Concepts:
      - time-step.md
      - equations.md
      - power-flow.md
      - validation.md
      - limits.md
  - Reference:
      - scenario.md
      - commands.md
      - python.md
      - results.md
      - report.md
      - simulators.md
      - glossary.md
      - troubleshooting.md
  - Developers:
      - architecture.md
      - solvers.md
      - performance.md
  - Published studies:
      - papers/index.md
      - papers/microgrid-dispatch.md
      - papers/local-scheduling.md
      - papers/economic-emission.md
      - papers/siting-sizing.md
      - papers/wind-demand-response.md
