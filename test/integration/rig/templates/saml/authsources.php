<?php
$config = [
    'staff-directory' => [
        'exampleauth:UserPass',
        'alice:secret' => ['uid' => ['alice'], 'groups' => ['staff', 'admins']],
    ],
];
