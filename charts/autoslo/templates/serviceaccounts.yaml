{{- range $name := list "router" "predictor" "autoscaler" "tuner" }}
{{- $values := get $.Values $name }}
{{- if dig "enabled" true $values }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "autoslo.metadata" (list $ $name) | nindent 2 }}
  {{- with $values.serviceAccountAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
