<?php
$config = [
    'baseurlpath' => '{{idpOrigin}}/',
    'certdir' => '{{dir}}/',
    'tempdir' => '{{dir}}/saml',
    'metadatadir' => '{{dir}}/saml/',
    'loggingdir' => '{{dir}}/',
    'logging.handler' => 'file',
    'timezone' => 'UTC',
    'secretsalt' => 'for-tests-only',
    'admin.checkforupdates' => false,
    'enable.saml20-idp' => true,
    'module.enable' => ['exampleauth' => true],
    'session.cookie.secure' => false,
    'session.phpsession.savepath' => '{{dir}}/saml',
];
