site_name: mosaik-ev
site_description: Plan EV charging, simulate it in mosaik and check it by AC power flow
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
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
nav:
  - index.md
  - Guides:
      - tutorial.md
      - your-data.md
      - networks.md
      - controllers.md
      - generated-inputs.md
      - strategies.md
      - reactive-power.md
      - heat-pumps.md
      - islands.md
      - assets.md
      - stations.md
      - depot.md
      - suburb.md
      - mosaik.md
      - learning.md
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
  - Reference:
      - commands.md
      - python.md
      - scenario.md
      - results.md
      - report.md
      - simulators.md
      - glossary.md
  - Methods:
      - equations.md
      - power-flow.md
      - validation.md
      - performance.md
      - limits.md
      - architecture.md
  - Published studies:
      - papers/index.md
      - papers/microgrid-dispatch.md
      - papers/local-scheduling.md
      - papers/economic-emission.md
      - papers/siting-sizing.md
      - papers/wind-demand-response.md
