{{- if and .Values.tuner.enabled .Values.tuner.workers.replicas }}
{{- $name := include "autoslo.name" . }}
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "autoslo.metadata" (list . "tuner") | nindent 2 }}
rules:
  # Kubernetes cannot limit `create` by name.
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [create]
  - apiGroups: [batch]
    resources: [jobs]
    resourceNames: [{{ $name }}-worker]
    verbs: [get, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "autoslo.metadata" (list . "tuner") | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ $name }}-tuner
subjects:
  - kind: ServiceAccount
    name: {{ $name }}-tuner
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
