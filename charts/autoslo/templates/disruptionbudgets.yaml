{{- range $name := list "router" "predictor" "autoscaler" }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "autoslo.metadata" (list $ $name) | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "autoslo.selector" (list $ $name) | nindent 6 }}
{{- end }}
