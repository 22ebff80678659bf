<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="{{entityId}}">
  <IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
    <KeyDescriptor use="signing">
      <KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#">
        <X509Data><X509Certificate>{{idpCertificate}}</X509Certificate></X509Data>
      </KeyInfo>
    </KeyDescriptor>
    <SingleSignOnService
      Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect"
      Location="{{idpOrigin}}/saml2/idp/SSOService.php"/>
  </IDPSSODescriptor>
</EntityDescriptor>
