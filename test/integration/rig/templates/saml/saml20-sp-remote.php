<?php
$metadata['{{keystoneOrigin}}/mellon/metadata'] = [
    'AssertionConsumerService' => '{{keystoneOrigin}}/mellon/postResponse',
    'certData' => '{{spCertificate}}',
    'validate.authnrequest' => true,
];
