apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "autoslo.metadata" (list . "config") | nindent 2 }}
data:
  autoslo.yaml: |
    {{- include "autoslo.config" . | nindent 4 }}
  {{- if and .Values.tuner.enabled .Values.tuner.workers.replicas }}
  worker-job.yaml: |
    {{- include "autoslo.workerJob" . | nindent 4 }}
  {{- end }}
