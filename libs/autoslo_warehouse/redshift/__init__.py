"""The provider for Amazon Redshift Serverless."""
