{{- $tuner := .Values.tuner }}
{{- if $tuner.enabled }}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "autoslo.metadata" (list . "tuner") | nindent 2 }}
spec:
  schedule: {{ $tuner.schedule | quote }}
  timeZone: {{ dig "scaling" "time_zone" "UTC" .Values.config | quote }}
  suspend: {{ $tuner.suspend }}
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: {{ $tuner.startingDeadlineSeconds | int }}
  jobTemplate:
    spec:
      backoffLimit: 1
      activeDeadlineSeconds: {{ $tuner.activeDeadlineSeconds | int }}
      template:
        metadata:
          {{- include "autoslo.podMetadata" (list . "tuner" dict) | nindent 10 }}
        spec:
          restartPolicy: Never
          serviceAccountName: {{ include "autoslo.name" . }}-tuner
          automountServiceAccountToken: {{ gt (int $tuner.workers.replicas) 0 }}
          {{- include "autoslo.podSpec" (list . 10001) | nindent 10 }}
          containers:
            - name: tuner
              {{- include "autoslo.container" (list . $tuner.image) | nindent 14 }}
              {{- include "autoslo.serve" (list . "tuner") | nindent 14 }}
              resources:
                {{- toYaml $tuner.resources | nindent 16 }}
          {{- include "autoslo.volumes" (list . "tuner") | nindent 10 }}
{{- end }}
