# Read when Dagster starts here without DAGSTER_HOME. Each home has its own copy of this setting.
telemetry:
  enabled: false
