# Needs the mlflow extra.
mlflow:
  _target_: lightning.pytorch.loggers.MLFlowLogger
  tracking_uri: ${oc.env:MLFLOW_TRACKING_URI,null}  # null: mlflow.db, beside the run's folder
  experiment_name: dcrm
  run_name: null  # null: the folder's name
