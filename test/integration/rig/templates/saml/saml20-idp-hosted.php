<?php
$metadata['{{entityId}}'] = [
    'host' => '__DEFAULT__',
    'auth' => 'staff-directory',
    'privatekey' => 'saml-idp.key',
    'certificate' => 'saml-idp.crt',
];
