{{- /* Headless, because a cluster IP would pin each client's one HTTP/2 connection to one pod. */}}
{{- range $name := list "router" "predictor" "autoscaler" "tuner" }}
{{- if dig "enabled" true (get $.Values $name) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "autoslo.metadata" (list $ $name) | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "autoslo.selector" (list $ $name) | nindent 4 }}
  ports:
    - {name: grpc, port: {{ include "autoslo.port" $name }}, targetPort: grpc}
    - {name: metrics, port: {{ include "autoslo.port" "metrics" }}, targetPort: metrics}
{{- end }}
{{- end }}
