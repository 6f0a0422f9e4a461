{{- range $name := list "router" "predictor" }}
{{- $values := (get $.Values $name).autoscaling }}
{{- if $values.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "autoslo.metadata" (list $ $name) | nindent 2 }}
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: {{ include "autoslo.name" $ }}-{{ $name }}
  minReplicas: {{ $values.minReplicas | int }}
  maxReplicas: {{ $values.maxReplicas | int }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: {{ $values.targetCPUUtilization | int }}
{{- end }}
{{- end }}
