{{- $tls := .Values.tls }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "autoslo.name" . }}-test
  namespace: {{ .Release.Namespace | quote }}
  {{- include "autoslo.podMetadata" (list . "test" (dict "helm.sh/hook" "test")) | nindent 2 }}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  activeDeadlineSeconds: 300
  {{- include "autoslo.podSpec" (list . 10001) | nindent 2 }}
  containers:
    - name: query
      {{- include "autoslo.container" (list . .Values.image) | nindent 6 }}
      command:
        - autoslo
        - query
        {{- if .Values.trial.enabled }}
        - SELECT region, count(*) AS orders FROM orders JOIN customers c ON c.id = customer_id GROUP BY 1 ORDER BY 1
        {{- else }}
        - SELECT 1
        {{- end }}
        - --address={{ include "autoslo.address" (list . "router") }}
        {{- if $tls.existingSecret }}
        - --ca-file=/etc/autoslo-tls/ca.crt
        {{- end }}
        {{- if $tls.requireClientCert }}
        - --cert-file=/etc/autoslo-tls/tls.crt
        - --key-file=/etc/autoslo-tls/tls.key
        {{- end }}
      {{- if .Values.auth.enabled }}
      env:
        {{- include "autoslo.fromSecret" (list "AUTOSLO_TOKEN" (include "autoslo.secretName" .) "query-token") | nindent 8 }}
      {{- end }}
      resources:
        requests: {cpu: 50m, memory: 128Mi}
        limits: {memory: 512Mi}
      {{- if $tls.existingSecret }}
      volumeMounts:
        - {name: tls, mountPath: /etc/autoslo-tls, readOnly: true}
  volumes:
    - name: tls
      secret:
        secretName: {{ $tls.existingSecret | quote }}
      {{- end }}
