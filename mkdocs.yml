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
  - Start:
      - index.md
      - tutorial.md
  - Jobs:
      - suburb.md
      - depot.md
      - mosaik.md
      - learning.md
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
  - Developers:
      - architecture.md
      - performance.md
  - Published studies:
      - papers/index.md
      - papers/microgrid-dispatch.md
      - papers/local-scheduling.md
      - papers/economic-emission.md
      - papers/siting-sizing.md
      - papers/wind-demand-response.md
