"""What every service needs: settings, the gRPC server, authentication, telemetry."""
